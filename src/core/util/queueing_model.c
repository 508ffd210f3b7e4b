/* Implements the queueing model.
 *
 * In the steady state as many updates take the queue from length n to n + 1 as back, so p(n) = load^n p(0).
 * The K + 1 states sum to one, which gives p(K) = load^K (1 - load) / (1 - load^(K + 1)); the paper's
 * equation 3 has K in the last place. That form divides by zero at a load of 1 and overflows above it, so
 * this adds one state at a time: the new state weighs `load` times the last, and the old ones keep their
 * proportions. */
#include "core/util/queueing_model.h"

static struct queue_forecast add_room(double load, struct queue_forecast forecast, uint32_t more)
{
	for (; more > 0; more--) {
		forecast.room++;
		forecast.full = load * forecast.full / (1 + load * forecast.full);
		forecast.length += forecast.full * (forecast.room - forecast.length);
	}
	return forecast;
}

struct queue_forecast queue_forecast(double load, uint32_t room)
{
	return add_room(load, (struct queue_forecast){.full = 1}, room);
}

double queue_delay(double load, struct queue_forecast forecast)
{
	return load > 0 ? forecast.length / (load * (1 - forecast.full)) : 1;
}

uint32_t queue_best_window(double load, uint32_t height, uint32_t most)
{
	struct queue_forecast forecast = queue_forecast(load, height);
	double allowed = LATENCY_RATIO * queue_delay(load, forecast);

	for (uint32_t window = 1; window < most; window++) {
		forecast = add_room(load, forecast, height);
		if (queue_delay(load, forecast) > allowed)
			return window;
	}
	return most;
}

uint32_t tree_least_height(uint32_t replicas, uint32_t degree)
{
	uint32_t height = 0;

	for (uint64_t level = 1, covered = 1; covered < replicas; covered += level, height++)
		level *= degree;
	return height;
}

double tree_spreading_time(uint32_t replicas, uint32_t degree, double copy, double round_trip)
{
	return tree_least_height(replicas, degree) * (degree * copy + round_trip / 2);
}
