"""Each released checkpoint format, frozen, and the way from it to the present one."""
