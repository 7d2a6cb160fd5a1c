"""What a run tells and keeps on the way: its `history`, the `journal` that the user reads, and the `checkpoint`."""
