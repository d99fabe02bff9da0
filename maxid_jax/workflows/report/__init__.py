"""The sections that `maxid fit` and `maxid run` add to the report: the comparison of models, at each block size."""
