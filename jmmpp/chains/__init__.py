"""Running chains: the engine, the search for starts, and the tuning of warm-up."""
