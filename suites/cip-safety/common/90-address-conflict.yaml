# IPv4 address conflict detection. It needs CAP_NET_RAW, and both hosts on one Ethernet segment.
version: 1
protocol: cip-safety
device: both
tests:
  - id: address.conflict
    title: The device reacts when another host claims its address
    purpose: It may defend the address or give it up. The claim goes to its MAC address alone.
    requirements: [ENIP-8]
    needs: [safety_device, may_conflict]
    steps:
      - connect
      - claim_address

  - id: address.probes
    title: The device probes for its address when it starts
    requirements: [ENIP-8]
    assumes: [probes-at-start]
    needs: [safety_device]
    steps:
      - find_on_link
      - reset
      - expect: { that: arp_probes > 0, within: 2s, says: an ARP probe after the restart }
