"""What every table shares: data, measures, stored results and the command line."""
