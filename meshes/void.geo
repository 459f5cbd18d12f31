// The unit square with a void at its centre. The void's edge is a closed spline through `radii`,
// which are taken at even angles from the x axis. Set them with read_mesh(..., constants=).

radii[] = {0.3, 0.34, 0.36, 0.3, 0.25, 0.24, 0.28, 0.33, 0.32, 0.27, 0.25, 0.27};

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 1, 0};
Point(4) = {0, 1, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

n = #radii[];
For i In {0 : n - 1}
  Point(5 + i) = {0.5 + radii[i] * Cos(2 * Pi * i / n), 0.5 + radii[i] * Sin(2 * Pi * i / n), 0};
EndFor
Spline(5) = {5 : 4 + n, 5};
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};

Physical Surface("domain", 1) = {1};
Physical Curve("clamped", 1) = {1};
Physical Curve("right", 2) = {2};
Physical Curve("loaded", 3) = {3};
Physical Curve("left", 4) = {4};
Physical Curve("void", 5) = {5};

Field[1] = Distance;
Field[1].CurvesList = {5};
Field[1].Sampling = 400;
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = 0.02;
Field[2].SizeMax = 0.045;
Field[2].DistMin = 0;
Field[2].DistMax = 0.2;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
