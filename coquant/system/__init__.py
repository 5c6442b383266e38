"""Memory and threads, as the operating system gives them."""
