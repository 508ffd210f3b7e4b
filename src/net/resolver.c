/* Runs getaddrinfo() on a detached thread, and caches its last answer. */
#include "net/resolver.h"

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define LOOKUP_INTERVAL SECONDS(3) /* Limits the load on the name server while a member is down. */

/* The resolver and the thread share this. getaddrinfo() cannot be cancelled, so the last of the two frees
 * it. */
struct lookup {
	atomic_int references;
	struct endpoints found;
	char addresses[];
};

static void add(struct endpoints *endpoints, const union endpoint *endpoint)
{
	for (unsigned i = 0; i < endpoints->count; i++)
		if (endpoint_equal(&endpoints->at[i], endpoint))
			return;
	if (endpoints->count < ENDPOINTS_MAX)
		endpoints->at[endpoints->count++] = *endpoint;
}

static void lookup_unref(struct lookup *lookup)
{
	if (lookup && atomic_fetch_sub(&lookup->references, 1) == 1)
		free(lookup);
}

static void look_up(const struct address *address, struct endpoints *found)
{
	struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, *answers;
	char port[sizeof("65535")];

	snprintf(port, sizeof(port), "%u", address->port);
	if (getaddrinfo(address->host, port, &hints, &answers) != 0)
		return;
	for (struct addrinfo *answer = answers; answer; answer = answer->ai_next) {
		union endpoint endpoint = {.v6 = {0}};

		memcpy(&endpoint, answer->ai_addr, LESSER(answer->ai_addrlen, sizeof(endpoint)));
		add(found, &endpoint);
	}
	freeaddrinfo(answers);
}

static void *look_up_all(void *argument)
{
	struct lookup *lookup = argument;
	struct address address;

	for (const char *rest = lookup->addresses; *rest;)
		if (address_next(&rest, DEFAULT_PORT, &address) == 0 && !address_is_wildcard(&address))
			look_up(&address, &lookup->found);
	lookup_unref(lookup);
	return NULL;
}

static struct lookup *start_lookup(const char *addresses)
{
	struct lookup *lookup = allocate(sizeof(*lookup) + strlen(addresses) + 1);
	sigset_t all, before;
	pthread_t thread;

	atomic_init(&lookup->references, 2);
	stpcpy(lookup->addresses, addresses);
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	int error = pthread_create(&thread, NULL, look_up_all, lookup);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (error) {
		free(lookup);
		return NULL;
	}
	pthread_detach(thread);
	return lookup;
}

static void collect(struct resolver *resolver)
{
	struct lookup *lookup = resolver->lookup;

	if (!lookup || atomic_load(&lookup->references) > 1)
		return;
	/* Keep the last answer if this lookup found nothing, since the name server may be unreachable. */
	if (lookup->found.count > 0) {
		free(resolver->named);
		resolver->named = duplicate(&lookup->found, sizeof(lookup->found));
	}
	lookup_unref(lookup);
	resolver->lookup = NULL;
}

void resolver_get(struct resolver *resolver, const char *addresses, usec now, struct endpoints *found)
{
	struct address address;
	union endpoint endpoint;
	bool names = false;

	found->count = 0;
	for (const char *rest = addresses; *rest;) {
		if (address_next(&rest, DEFAULT_PORT, &address) < 0 || address_is_wildcard(&address))
			continue;
		if (address_endpoint(&address, &endpoint))
			add(found, &endpoint);
		else
			names = true;
	}
	if (!names)
		return;
	collect(resolver);
	for (unsigned i = 0; resolver->named && i < resolver->named->count; i++)
		add(found, &resolver->named->at[i]);
	if (!resolver->lookup && now >= resolver->next_lookup) {
		resolver->lookup = start_lookup(addresses);
		resolver->next_lookup = now + LOOKUP_INTERVAL;
	}
}

void resolver_clear(struct resolver *resolver)
{
	lookup_unref(resolver->lookup);
	free(resolver->named);
	*resolver = (struct resolver){0};
}
