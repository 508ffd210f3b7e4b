/* Implements `struct world` with the system's clocks, the mesh, the logger and the store. */
#include "cli/common/real_world.h"

#include "cli/common/boot_clock.h"
#include "copse/net/mesh.h"
#include "copse/store/store.h"

#include <time.h>

static struct real_world *real_world_of(struct world *world)
{
	return CONTAINER_OF(world, struct real_world, world);
}

static usec world_now(struct world *world)
{
	(void)world;
	return boot_clock();
}

static struct walltime world_wall(struct world *world)
{
	struct timespec now;

	(void)world;
	clock_gettime(CLOCK_REALTIME, &now);
	return (struct walltime){now.tv_sec, (uint32_t)now.tv_nsec};
}

static uint64_t world_random(struct world *world)
{
	uint64_t number;

	(void)world;
	random_bytes(&number, sizeof(number));
	return number;
}

static void world_send(struct world *world, peer_id to, enum lane lane, struct buffer *message)
{
	if (real_world_of(world)->mesh)
		mesh_send(real_world_of(world)->mesh, to, lane, message);
}

static size_t world_backlog(struct world *world, peer_id to, enum lane lane)
{
	return real_world_of(world)->mesh ? mesh_backlog(real_world_of(world)->mesh, to, lane) : 0;
}

static void world_log(struct world *world, enum severity severity, const char *line)
{
	logger_printf(&real_world_of(world)->log, severity, "%s", line);
}

static void world_sign(struct world *world, struct slice bytes, uint8_t signature[SIGNATURE_SIZE])
{
	identity_sign(real_world_of(world)->identity, bytes, signature);
}

static bool world_verify(struct world *world, const uint8_t *key, struct slice bytes,
			 const uint8_t signature[SIGNATURE_SIZE])
{
	(void)world;
	return signature_valid(key, bytes, signature);
}

static struct rescue *world_rescue_open(struct world *world, const char *path, uint32_t mode, uint64_t size)
{
	return store_rescue_open(real_world_of(world)->store, path, mode, size);
}

static void world_rescue_write(struct world *world, struct rescue *rescue, uint64_t offset,
			       struct slice bytes)
{
	store_rescue_write(real_world_of(world)->store, rescue, offset, bytes);
}

static void world_rescue_close(struct world *world, struct rescue *rescue)
{
	store_rescue_close(real_world_of(world)->store, rescue);
}

static int64_t world_rescue_backlog(struct world *world)
{
	return store_rescue_backlog(real_world_of(world)->store);
}

void real_world_init(struct real_world *real_world)
{
	*real_world = (struct real_world){0};
	real_world->world = (struct world){
		.now = world_now,
		.wall = world_wall,
		.random = world_random,
		.send = world_send,
		.backlog = world_backlog,
		.log = world_log,
		.sign = world_sign,
		.verify = world_verify,
		.rescue_open = world_rescue_open,
		.rescue_write = world_rescue_write,
		.rescue_close = world_rescue_close,
		.rescue_backlog = world_rescue_backlog,
	};
}
