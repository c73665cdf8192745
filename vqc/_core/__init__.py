"""What every layer uses: records, checks, results, derivative rules, compiling and devices."""
