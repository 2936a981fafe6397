"""The first stage of a call: the user's arguments, checked and in one form."""
