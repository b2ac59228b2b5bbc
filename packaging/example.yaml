# A router on a cable line of 20 Mbit/s up and 100 Mbit/s down.
# `fsb check` prints the thresholds and delay bounds that this gives.

metrics: 127.0.0.1:9473        # or `off`

interfaces:
  wan0:
    egress:
      rate: 19mbit             # a little below the line's, so that the queue forms here
      link: docsis             # what the line adds to each packet
      flows: fair
      classes:                 # highest first
        - name: voice
          delay: 5ms
          dscp: [EF, VA]
          share: 25%           # a flood here goes to the last buffer, and crowds no class between
        - name: video
          delay: 20ms
          dscp: [AF41, AF42, AF43]
          match: [{ protocol: udp, dst-port: 3478-3481 }]
          overflow: drop
        - name: rest
          delay: 100ms
          default: true
    ingress:
      rate: 95mbit
      link: docsis
      preset: diffserv4
