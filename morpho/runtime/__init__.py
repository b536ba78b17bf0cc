"""How work runs: cores, memory, executors and progress. None of it changes a result."""
