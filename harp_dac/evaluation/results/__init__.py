"""From one file's scores to each domain's means and differences, and what is stored of them."""
