"""Reading tables: arms, matrices of scores, lists of labels and answers. See `opening` first."""
