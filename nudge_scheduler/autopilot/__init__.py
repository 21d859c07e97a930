"""`--policy auto`: chooses the policy from recent traffic."""
