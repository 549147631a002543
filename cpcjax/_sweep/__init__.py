"""Many simulated runs, spread over cores, devices and machines.

A request passes through these modules in order:

- `grid` turns the axes into settings and problems, one for each point.
- `job` checks the request's size, and cuts its seeds into chunks.
- `program` compiles the one program that runs any chunk.
- `sweep` runs the chunks, and `checkpoint` keeps each one as it finishes.
- `results` joins them into a dataset with named axes, and writes tables from it.
"""
