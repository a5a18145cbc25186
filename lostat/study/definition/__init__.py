"""What a study is: its functions, their random streams, and what they may return."""
