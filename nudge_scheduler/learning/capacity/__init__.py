"""`--slots auto`: learns what each machine can run at once, and chooses limits by replay."""
