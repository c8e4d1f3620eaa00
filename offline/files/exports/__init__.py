"""What help desks' exports mean: notes and closes among the messages, two tables, many files."""
