"""The gaps of sorted columns when the labels are rearranged within strata or subjects.

`arranged_columns` chooses. Where two groups of single rows need only to reach a gap, `gate_exceedances` says which
arrangements do. For the gaps themselves, designs whose units are single rows go to `segment_gaps`, and the others to
`unit_gaps`, which hands long columns of a few subjects to `checkpoint_gaps`. `unit_walks` and `row_segments` prepare
the columns for those. For the far tail, `cut_columns` lays columns out in slots, and `tilted_samples` draws and reads
their arrangements.
"""
