"""The centre simulation and static planning."""
