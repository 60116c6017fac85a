"""`nbart map`: one command for each input, with no pickle on the way.

On the driver, `template` turns each input into a Command, `mapping` submits those that are not
done, and `output` puts what was agreed in its place. On a worker, `running` runs them.
"""
