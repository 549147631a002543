"""Many simulated runs, spread over cores, devices and machines.

A request passes through these modules in order:

- `sweep` makes a job for each program that its methods and sizes need, and joins their results.
- `grid` turns the methods and the axes into settings and problems, one for each point.
- `job` checks the request's size, and cuts its seeds into chunks.
- `program` compiles the one program that runs any chunk.
- `execution` runs the chunks, and keeps each one in a checkpoint as it finishes.
- `results` joins them into a dataset with named axes, and stores it.

`summary` and `figure` make a paper's table and figure of that dataset.
"""
