# Sidekiq with two queues, a schedule and a job that fails.

require "sidekiq"
require "sidekiq/api"

PATIENCE_SECONDS = 60

class Double
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.hset("results", number, 2 * number) }
  end
end

class Fail
  include Sidekiq::Worker
  sidekiq_options retry: 0

  def perform
    raise "on purpose"
  end
end

def wait_until(what)
  deadline = Time.now + PATIENCE_SECONDS
  until yield
    abort "gave up waiting for #{what}" if Time.now > deadline
    sleep 0.02
  end
end

def check
  10.times { |number| Double.perform_async(number) }
  Sidekiq::Client.push_bulk("class" => Double, "queue" => "urgent", "args" => (10...20).map { [_1] })
  Fail.perform_async
  Double.perform_in(3600, 20)
  Sidekiq::ScheduledSet.new.each(&:add_to_queue)

  expected = (0..20).to_h { |number| [number.to_s, (2 * number).to_s] }
  wait_until("the results") { Sidekiq.redis { |redis| redis.hgetall("results") } == expected }
  wait_until("the dead job") { Sidekiq::DeadSet.new.map(&:klass) == ["Fail"] }
  wait_until("the worker's heartbeat") { Sidekiq::Stats.new.processes_size == 1 }
  abort "jobs are left" unless Sidekiq::Stats.new.enqueued.zero?
end
