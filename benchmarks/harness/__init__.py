"""What the commands in the folder above share: tasks, contenders, meters, tables and records."""
