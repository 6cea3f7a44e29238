"""Several processes step the blocks of a group. Rank 0 leads: it does all the rest of a run.

``step`` divides a group, ``team`` asks the other ranks, and ``serve`` answers. ``wire`` and
``pickling`` carry their messages, and ``launch`` and ``ranks`` deal with torchrun and srun.
"""
