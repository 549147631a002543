"""What sweeps and trials share outside compiled code: files, JSON, and compiled programs.

Compiling is most of the cost of a trial or a small sweep, so every program is kept.

programs     The way in: `call` a function, and its `Program` is found, loaded or compiled.
stages       A sweep's long program as several of those.
executables  Tracing, compiling, storing and loading.
cache        The private folder that holds them for the next process.
"""
