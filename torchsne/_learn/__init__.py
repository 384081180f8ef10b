"""The learners: one backward pass, with the online, offline and reward-free trainers on top."""
