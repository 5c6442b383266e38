"""torch's stable C interface, through which one build serves every release."""
