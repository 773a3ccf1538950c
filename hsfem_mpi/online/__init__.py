"""The online stage: answers, their statistics and their error estimates."""
