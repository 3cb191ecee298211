"""The gaps of sorted columns when the labels are rearranged within strata or subjects.

`arranged_gaps` chooses, and itself serves short columns. Long columns of a few subjects go to `checkpoint_gaps`, and
designs whose units are single rows to `segment_gaps`. `unit_walks` and `row_segments` prepare the columns for those.
"""
