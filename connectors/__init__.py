"""Keeping in step with a chat platform, and acting on it."""
