"""HTTP backends: relaying requests to them, tracking their health, and running --app workers."""
