"""The live page. The engine's loop publishes a `Look` every second, and visitors read the last one.

dashboard  takes the looks, on the engine's loop
paces      each job's time left, and whether it has stalled
history    the work over time
report     a look as the data of /status.json
metrics    that data for Prometheus
server     HTTP, with the limits on visitors
page/      the page, which draws /status.json
"""
