"""The main loop: its pass, its two stopping rules, and how a state goes on."""
