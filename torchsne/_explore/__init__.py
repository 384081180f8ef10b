"""Unknown rewards: Reward-Free Explore, and Explore then Commit."""
