/* Network addresses in text form, lists of them, and the sockets that listen on them. */
#ifndef COPSE_NET_ADDRESS_H
#define COPSE_NET_ADDRESS_H

#include "copse/core/model/view.h"

#include <netinet/in.h>

#define DEFAULT_PORT 7467
#define HOST_MAX 253                    /* Bytes of a DNS name. */
#define ADDRESS_TEXT_MAX (HOST_MAX + 9) /* With brackets, a port and the terminator. */

struct address {
	/* A name or a numeric address. Empty means all of this machine's addresses. */
	char host[HOST_MAX + 1];
	uint16_t port;
};

/* A socket address that can be bound or connected to. Unused bytes are zero. */
union endpoint {
	struct sockaddr any;
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

/* Read HOST, HOST:PORT, :PORT, IPV6 or [IPV6]:PORT. -EINVAL: no such form. -ERANGE: a bad port. */
int address_parse(struct slice text, uint16_t default_port, struct address *address);
/* Parse the first address of a comma-separated list, and move `list` past it. Returns -ENOENT at the end. */
int address_next(const char **list, uint16_t default_port, struct address *address);
void address_format(const struct address *address, char text[ADDRESS_TEXT_MAX]);
/* Add an address to a list. Returns false, and changes nothing, if it does not fit. */
bool address_append(char list[ADDRESSES_MAX + 1], const struct address *address);
/* Add the addresses in `more` that the list lacks, as far as they fit. */
void address_merge(char list[ADDRESSES_MAX + 1], const char *more);
/* Convert a numeric address to an endpoint. Returns false for a name, and never asks DNS. */
bool address_endpoint(const struct address *address, union endpoint *endpoint);
/* Whether the address stands for all of this machine's addresses. */
bool address_is_wildcard(const struct address *address);

/* How far from its host an address can be of use. */
enum address_scope { SCOPE_NONE, SCOPE_HOST, SCOPE_LINK, SCOPE_GLOBAL };

enum address_scope address_scope(const struct address *address); /* A name counts as global. */

/* An IPv4 address that is mapped into IPv6 comes out as IPv4. */
struct address address_of(const union endpoint *endpoint);
socklen_t endpoint_size(const union endpoint *endpoint);
bool endpoint_equal(const union endpoint *a, const union endpoint *b);
void endpoint_format(const union endpoint *endpoint, char text[ADDRESS_TEXT_MAX]);

/* Open a non-blocking listening socket, or return a negative errno. The host must be numeric or empty. With
 * `early`, the address need not be assigned to this machine yet. */
int address_listen(const struct address *address, bool early);
/* Update `list` to the addresses at which others can probably reach a socket that listens on `listen`. The
 * list stays as it is if the detected addresses all have a narrower scope, as they do before the network is
 * up. Returns false if the kernel could not be asked. */
bool address_detect(const struct address *listen, char list[ADDRESSES_MAX + 1]);
/* Open a non-blocking socket that becomes readable whenever an interface or one of its addresses changes, or
 * return a negative errno. */
int address_monitor(void);

#endif
