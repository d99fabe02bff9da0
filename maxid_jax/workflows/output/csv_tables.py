from maxid_jax.analysis.output.csv_tables import write_csv as write_csv
