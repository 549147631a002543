"""What sweeps and trials share outside compiled code: files, JSON, and compiled programs.

Compiling is most of the cost of a trial or a small sweep, so programs are kept in two places:

- `recent` keeps them in this process, for as long as there is room.
- `cache` keeps them on disk, in a private folder (`cache_folder`), for the next process.

`programs` is the way in. It compiles with the options in `compiler`, and uses `outline` to store
the structure of a program's results.
"""
