"""The folders that surface pipelines write.

Each pipeline is a `Pipeline` in a module of its own, listed in `registry`. Those modules import
numpy only when they read a mesh, because the command line builds its help from them.
"""
