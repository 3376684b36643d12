"""The means of a factor's levels, and which of them differ."""
