"""An analysis in words: its findings, its advice, its cautions and its tables' captions."""
