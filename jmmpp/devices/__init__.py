"""Where the records live while chains run: on one device, or spread over many."""
