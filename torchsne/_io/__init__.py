"""Users' files: tables and Gambit games."""
