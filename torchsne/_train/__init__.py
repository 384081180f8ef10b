"""The online and the offline trainer: only what differs between them."""
