"""Speed and accuracy beside baselines. Run ``python -m benchmarks`` on an idle machine."""
