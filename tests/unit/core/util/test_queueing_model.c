/* Tests of the queueing model, whose forecasts are compared with a simulated queue. */
#include "core/util/queueing_model.h"
#include "sim/random.h"

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define ARRIVALS 200000
#define ROOM_MOST 60

struct observed {
	double full, length, delay;
};

static double exponential(struct random *random, double mean)
{
	return -mean * log(ldexp((double)(random_next(random) >> 11) + 0.5, -53));
}

/* Simulate one server whose mean service time is 1. Random arrivals see the queue as it is on average. */
static struct observed simulate(double load, uint32_t room)
{
	struct random random = {room};
	double ends[ROOM_MOST], now = 0, last_end = 0, waited = 0, seen = 0;
	uint32_t accepted = 0, served = 0;

	for (int i = 0; i < ARRIVALS; i++) {
		now += exponential(&random, 1 / load);
		while (served < accepted && ends[served % room] <= now)
			served++;
		seen += accepted - served;
		if (accepted - served == room)
			continue;
		last_end = GREATER(last_end, now) + exponential(&random, 1);
		ends[accepted++ % room] = last_end;
		waited += last_end - now;
	}
	return (struct observed){1 - (double)accepted / ARRIVALS, seen / ARRIVALS, waited / accepted};
}

static void the_model_agrees_with_a_simulated_queue(void **state)
{
	static const double loads[] = {0.2, 0.7, 1, 1.3, 5};
	static const uint32_t rooms[] = {1, 2, 5, 20};

	(void)state;
	for (const double *load = loads; load < loads + COUNT(loads); load++)
		for (const uint32_t *room = rooms; room < rooms + COUNT(rooms); room++) {
			struct queue_forecast forecast = queue_forecast(*load, *room);
			struct observed observed = simulate(*load, *room);

			assert_float_equal(forecast.full, observed.full, 0.01);
			assert_float_equal(forecast.length / observed.length, 1, 0.04);
			assert_float_equal(queue_delay(*load, forecast) / observed.delay, 1, 0.04);
		}
}

static void the_model_holds_where_the_closed_form_breaks(void **state)
{
	(void)state;
	assert_float_equal(queue_forecast(1, 9).full, 0.1, 1e-6);
	assert_float_equal(queue_forecast(1, 9).length, 4.5, 1e-6);
	assert_float_equal(queue_forecast(1000, 10000).full, 0.999, 1e-6);
	assert_float_equal(queue_forecast(0, 5).full, 0, 1e-6);
	assert_float_equal(queue_delay(0, queue_forecast(0, 5)), 1, 1e-6);
}

static void the_best_window_is_the_last_within_the_latency_ratio(void **state)
{
	const uint32_t height = 4, most = ROOM_MOST / height;
	const double load = 0.62;
	uint32_t window = queue_best_window(load, height, most);
	double base = simulate(load, height).delay;

	(void)state;
	assert_in_range(window, 2, most - 1);
	assert_true(simulate(load, height * window).delay < 1.02 * LATENCY_RATIO * base);
	assert_true(simulate(load, height * (window + 1)).delay > 0.98 * LATENCY_RATIO * base);
	assert_int_equal(queue_best_window(0.1, height, most), most);
	assert_int_equal(queue_best_window(2, height, most), 1);
}

static void a_full_tree_has_the_least_height(void **state)
{
	(void)state;
	assert_int_equal(tree_least_height(1, 2), 0);
	assert_int_equal(tree_least_height(15, 2), 3);
	assert_int_equal(tree_least_height(16, 2), 4);
	assert_int_equal(tree_least_height(5, 1), 4);
	assert_int_equal(tree_least_height(5000, 16), 4);
}

static void slow_uplinks_favour_a_low_degree_and_long_round_trips_a_high_one(void **state)
{
	(void)state;
	assert_true(tree_spreading_time(1000, 3, 100, 1) < tree_spreading_time(1000, 32, 100, 1));
	assert_true(tree_spreading_time(1000, 32, 1, 1000) < tree_spreading_time(1000, 3, 1, 1000));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_model_agrees_with_a_simulated_queue),
		cmocka_unit_test(the_model_holds_where_the_closed_form_breaks),
		cmocka_unit_test(the_best_window_is_the_last_within_the_latency_ratio),
		cmocka_unit_test(a_full_tree_has_the_least_height),
		cmocka_unit_test(slow_uplinks_favour_a_low_degree_and_long_round_trips_a_high_one),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
