"""Model classes whose structure allows an exact filter: linear, finite-state and conditionally linear."""
