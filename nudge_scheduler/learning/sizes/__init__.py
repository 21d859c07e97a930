"""From what is known of a request on arrival to an estimate of its size."""
