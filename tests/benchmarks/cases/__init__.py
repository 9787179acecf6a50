"""Cases with known answers, their scorer, and the yardsticks that canopycube is compared with."""
