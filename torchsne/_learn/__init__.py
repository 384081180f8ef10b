"""What the trainers are made of: agents, the encoder's training, learned policies and coverage."""
