# What the fsb service schedules. There is a fuller example in /usr/share/fsb/example.yaml.
# After a change: fsb check /etc/fsb/fsb.yaml && systemctl reload fsb

metrics: 127.0.0.1:9473

interfaces:
#  eth0:
#    egress:
#      rate: 20mbit    # a little below the link's real rate
