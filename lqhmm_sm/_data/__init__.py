"""From the user's frame to a `Panel`: columns and types, visits, designs and names."""
