"""What enforcing changes: predicted from the shadows, and measured by `--mode compare`."""
