"""Applies a burst of messages a conversation at a time, with the result of applying them one by one."""
