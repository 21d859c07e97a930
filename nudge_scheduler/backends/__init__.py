"""HTTP backends: relaying requests to them, tracking their health, and running our own workers."""
