"""The blind result beside the truth, for `wildtorch benchmark` and the scoreboard."""
