/* The floor for answering a frame: a blocking packet socket that sends each UDP frame back. */
#include <arpa/inet.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

enum { IP_PROTOCOL = 23, IP_ADDRESSES = 26, UDP_PORTS = 34, HEADERS = 42 };

/* Swaps two neighbouring fields, which leaves every checksum right. */
static void swap(unsigned char *first, size_t length) {
    unsigned char kept[ETH_ALEN];
    memcpy(kept, first, length);
    memcpy(first, first + length, length);
    memcpy(first + length, kept, length);
}

int main(int argc, char **argv) {
    if (argc != 2) {
        fputs("usage: echo INTERFACE\n", stderr);
        return 2;
    }
    struct sockaddr_ll port = {
        .sll_family = AF_PACKET,
        .sll_protocol = htons(ETH_P_IP),
        .sll_ifindex = (int)if_nametoindex(argv[1]),
    };
    int fd = socket(AF_PACKET, SOCK_RAW, 0);
    if (fd < 0 || port.sll_ifindex == 0 || bind(fd, (struct sockaddr *)&port, sizeof port) < 0) {
        perror(argv[1]);
        return 1;
    }
    for (unsigned char frame[ETH_FRAME_LEN];;) {
        ssize_t length = recv(fd, frame, sizeof frame, 0);
        if (length >= HEADERS && frame[IP_PROTOCOL] == IPPROTO_UDP) {
            swap(frame, ETH_ALEN);
            swap(frame + IP_ADDRESSES, 4);
            swap(frame + UDP_PORTS, 2);
            send(fd, frame, (size_t)length, 0);
        }
    }
}
