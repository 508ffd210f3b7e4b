/* Parses and formats addresses, opens listening sockets, and detects this host's addresses. */
#include "copse/net/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <ifaddrs.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Detect at most this many addresses of each family, since each one lengthens tokens and is dialled. */
#define DETECTED_MAX 3
#define LINK_LOCAL_NET 0xa9fe /* 169.254/16, which a host gives itself when DHCP does not answer. */
#define DIGITS "0123456789"
#define NAME_CHARACTERS DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-_"

static bool host_valid(const struct address *address)
{
	union endpoint endpoint;
	const char *host = address->host;

	if (!*host || address_endpoint(address, &endpoint))
		return true;
	/* A host of only digits and dots is a mistyped number, such as 10.0.0.256, and not a name. */
	return !host[strspn(host, NAME_CHARACTERS)] && host[strspn(host, DIGITS ".")] && *host != '-';
}

static int parse_port(const char *text, uint16_t *port)
{
	unsigned long number = strtoul(text, NULL, 10);

	if (text[strspn(text, DIGITS)] || number < 1 || number > UINT16_MAX)
		return -ERANGE;
	*port = (uint16_t)number;
	return 0;
}

int address_parse(struct slice text, uint16_t default_port, struct address *address)
{
	char copy[ADDRESS_TEXT_MAX] = "";

	if (text.size == 0 || text.size >= sizeof(copy) || memchr(text.data, 0, text.size))
		return -EINVAL;
	memcpy(copy, text.data, text.size);
	char *host = copy, *colon = strchr(copy, ':');

	if (*copy == '[') {
		char *end = strchr(++host, ']');

		if (!end || end == host || (end[1] && end[1] != ':'))
			return -EINVAL;
		*end = '\0';
		colon = end[1] ? end + 1 : NULL;
	} else if (colon != strrchr(copy, ':')) {
		colon = NULL; /* An IPv6 address with no port. */
	}
	if (colon)
		*colon = '\0';
	if (strlen(host) > HOST_MAX)
		return -EINVAL;
	*address = (struct address){.port = default_port};
	memcpy(address->host, host, strlen(host));
	if (!host_valid(address))
		return -EINVAL;
	return colon ? parse_port(colon + 1, &address->port) : 0;
}

int address_next(const char **list, uint16_t default_port, struct address *address)
{
	struct slice first = slice_of(*list, strcspn(*list, ","));

	if (!**list)
		return -ENOENT;
	*list += first.size + ((*list)[first.size] == ',');
	return address_parse(first, default_port, address);
}

void address_format(const struct address *address, char text[ADDRESS_TEXT_MAX])
{
	snprintf(text, ADDRESS_TEXT_MAX, strchr(address->host, ':') ? "[%s]:%u" : "%s:%u", address->host,
		 address->port);
}

bool address_append(char list[ADDRESSES_MAX + 1], const struct address *address)
{
	char text[ADDRESS_TEXT_MAX];
	size_t used = strlen(list);

	address_format(address, text);
	if (used + 1 + strlen(text) > ADDRESSES_MAX)
		return false;
	if (used)
		list[used++] = ',';
	memcpy(list + used, text, strlen(text) + 1);
	return true;
}

static bool listed(const char *list, const struct address *wanted)
{
	struct address address;

	while (*list)
		if (address_next(&list, DEFAULT_PORT, &address) == 0 && address.port == wanted->port &&
		    strcmp(address.host, wanted->host) == 0)
			return true;
	return false;
}

void address_merge(char list[ADDRESSES_MAX + 1], const char *more)
{
	struct address address;

	while (*more)
		if (address_next(&more, DEFAULT_PORT, &address) == 0 && !listed(list, &address))
			address_append(list, &address);
}

bool address_endpoint(const struct address *address, union endpoint *endpoint)
{
	memset(endpoint, 0, sizeof(*endpoint));
	if (inet_pton(AF_INET, address->host, &endpoint->v4.sin_addr) == 1) {
		endpoint->v4.sin_family = AF_INET;
		endpoint->v4.sin_port = htons(address->port);
	} else if (inet_pton(AF_INET6, address->host, &endpoint->v6.sin6_addr) == 1) {
		endpoint->v6.sin6_family = AF_INET6;
		endpoint->v6.sin6_port = htons(address->port);
	}
	return endpoint->any.sa_family != AF_UNSPEC;
}

bool address_is_wildcard(const struct address *address)
{
	union endpoint endpoint;

	if (!address_endpoint(address, &endpoint))
		return !*address->host;
	return endpoint.any.sa_family == AF_INET ? endpoint.v4.sin_addr.s_addr == INADDR_ANY
						 : IN6_IS_ADDR_UNSPECIFIED(&endpoint.v6.sin6_addr);
}

enum address_scope address_scope(const struct address *address)
{
	union endpoint endpoint;

	if (address_is_wildcard(address))
		return SCOPE_NONE;
	if (!address_endpoint(address, &endpoint))
		return SCOPE_GLOBAL;
	if (endpoint.any.sa_family == AF_INET6)
		return IN6_IS_ADDR_LOOPBACK(&endpoint.v6.sin6_addr) ? SCOPE_HOST
		       : IN6_IS_ADDR_LINKLOCAL(&endpoint.v6.sin6_addr)
			       ? SCOPE_NONE /* Useless without an interface. */
			       : SCOPE_GLOBAL;
	uint32_t number = ntohl(endpoint.v4.sin_addr.s_addr);

	return number >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET   ? SCOPE_HOST
	       : number >> IN_CLASSB_NSHIFT == LINK_LOCAL_NET ? SCOPE_LINK
							      : SCOPE_GLOBAL;
}

socklen_t endpoint_size(const union endpoint *endpoint)
{
	return endpoint->any.sa_family == AF_INET ? sizeof(endpoint->v4) : sizeof(endpoint->v6);
}

bool endpoint_equal(const union endpoint *a, const union endpoint *b)
{
	return slice_equal(slice_of(a, endpoint_size(a)), slice_of(b, endpoint_size(b)));
}

struct address address_of(const union endpoint *endpoint)
{
	bool v4 = endpoint->any.sa_family == AF_INET;
	struct address address = {.port = ntohs(v4 ? endpoint->v4.sin_port : endpoint->v6.sin6_port)};
	const void *number = v4 ? (const void *)&endpoint->v4.sin_addr : &endpoint->v6.sin6_addr;

	if (!v4 && IN6_IS_ADDR_V4MAPPED(&endpoint->v6.sin6_addr)) {
		v4 = true;
		number = &endpoint->v6.sin6_addr.s6_addr32[3];
	}
	inet_ntop(v4 ? AF_INET : AF_INET6, number, address.host, sizeof(address.host));
	return address;
}

void endpoint_format(const union endpoint *endpoint, char text[ADDRESS_TEXT_MAX])
{
	struct address address = address_of(endpoint);

	address_format(&address, text);
}

static int listen_on(const struct address *address, bool early)
{
	union endpoint endpoint;
	int on = 1, off = 0;

	if (!address_endpoint(address, &endpoint))
		return -EINVAL;
	int fd = socket(endpoint.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
	if (endpoint.any.sa_family == AF_INET6)
		setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof(off));
	if (early)
		setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &on, sizeof(on));
	if (bind(fd, &endpoint.any, endpoint_size(&endpoint)) == 0 && listen(fd, SOMAXCONN) == 0)
		return fd;
	int error = -errno;

	close(fd);
	return error;
}

int address_listen(const struct address *address, bool early)
{
	if (*address->host)
		return listen_on(address, early);
	int fd = listen_on(&(struct address){"::", address->port}, early);

	return fd == -EAFNOSUPPORT ? listen_on(&(struct address){"0.0.0.0", address->port}, early) : fd;
}

static void detect_family(const struct ifaddrs *interfaces, int family, enum address_scope scope,
			  uint16_t port, char *list)
{
	unsigned found = 0;

	for (const struct ifaddrs *at = interfaces; at && found < DETECTED_MAX; at = at->ifa_next) {
		union endpoint endpoint = {.any.sa_family = (sa_family_t)family};

		if (!at->ifa_addr || at->ifa_addr->sa_family != family ||
		    (at->ifa_flags & (IFF_RUNNING | IFF_LOOPBACK)) != IFF_RUNNING)
			continue;
		memcpy(&endpoint, at->ifa_addr, endpoint_size(&endpoint));
		struct address address = address_of(&endpoint);

		address.port = port;
		if (address_scope(&address) == scope)
			found += address_append(list, &address);
	}
}

static enum address_scope widest_scope(const char *list)
{
	enum address_scope widest = SCOPE_NONE;
	struct address address;

	while (*list)
		if (address_next(&list, DEFAULT_PORT, &address) == 0)
			widest = GREATER(widest, address_scope(&address));
	return widest;
}

bool address_detect(const struct address *listen, char list[ADDRESSES_MAX + 1])
{
	char found[ADDRESSES_MAX + 1] = "";
	struct ifaddrs *interfaces;

	if (!address_is_wildcard(listen)) {
		*list = '\0';
		return address_append(list, listen);
	}
	bool asked = getifaddrs(&interfaces) == 0;

	if (asked) {
		detect_family(interfaces, AF_INET, SCOPE_GLOBAL, listen->port, found);
		if (!strchr(listen->host, '.'))
			detect_family(interfaces, AF_INET6, SCOPE_GLOBAL, listen->port, found);
		detect_family(interfaces, AF_INET, SCOPE_LINK, listen->port, found);
		freeifaddrs(interfaces);
	}
	if (!*found)
		address_append(found, &(struct address){"127.0.0.1", listen->port});
	if (widest_scope(found) >= widest_scope(list))
		memcpy(list, found, sizeof(found));
	return asked;
}

int address_monitor(void)
{
	struct sockaddr_nl groups = {.nl_family = AF_NETLINK,
				     .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR};
	int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE);

	if (fd < 0)
		return -errno;
	if (bind(fd, (struct sockaddr *)&groups, sizeof(groups)) == 0)
		return fd;
	int error = -errno;

	close(fd);
	return error;
}
