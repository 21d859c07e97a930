"""Every setting: its declaration, its type, and the sources that it is read from."""
